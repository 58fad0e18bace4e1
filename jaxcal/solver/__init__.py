"""The solver. Start reading at `solve.py`, and then at `schedule.py`."""
