"""From components whose labels switch to the sub-risks that the data establish."""
