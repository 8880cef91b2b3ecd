name: mgus2
