"""Private: from the pitches of sung notes to the notes that the singer meant."""
