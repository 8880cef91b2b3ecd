"""Streams of batches, several devices and several hosts."""
