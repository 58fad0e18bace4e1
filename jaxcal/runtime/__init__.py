"""Devices, processes, memory and progress, compiled programs and their arithmetic."""
