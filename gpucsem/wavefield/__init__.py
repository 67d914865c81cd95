"""Work across receivers: separation of up- and downgoing fields."""
