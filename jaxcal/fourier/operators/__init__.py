"""The measurement equation in three exact forms, behind the one interface `Operator`."""
