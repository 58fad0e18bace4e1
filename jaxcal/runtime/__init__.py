"""Devices, processes, memory and progress."""
