"""The random measures, their kernels, and the curves that they give."""
