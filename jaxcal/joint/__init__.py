"""A solved sky and its gains as one differentiable model. Start reading at `model.py`, and then at `building.py`."""
