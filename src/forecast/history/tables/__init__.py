"""From the bytes of a file to columns of text, whatever its format and layout."""
