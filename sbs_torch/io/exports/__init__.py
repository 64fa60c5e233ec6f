"""Notes for other programs: MIDI, notation and annotation formats."""
