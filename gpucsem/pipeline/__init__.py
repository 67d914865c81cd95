"""The stages of processing, and how their work is shared out."""
