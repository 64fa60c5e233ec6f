"""Audio and its score to the place in the score, as the audio arrives."""
