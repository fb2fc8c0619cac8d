"""The operator's console: who is signed in, what its pages are shown of the station, and what its forms do."""
