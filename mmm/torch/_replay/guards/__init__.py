"""All that must stay as it was for a recording to hold."""
