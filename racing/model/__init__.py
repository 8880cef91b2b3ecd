"""The likelihood and the curves of delegate racing, as pure functions of its parameters."""
