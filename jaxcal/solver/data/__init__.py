"""The data as the solver holds them: inspected once, and packed into batches."""
