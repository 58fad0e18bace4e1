"""From the last state to a `Result`."""
