"""A receiver's heading and clock offset, from its responses alone."""
