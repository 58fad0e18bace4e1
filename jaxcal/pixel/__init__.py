"""The default solver: joint Gauss-Newton steps on screens and sky, with settings learnt from the data."""
