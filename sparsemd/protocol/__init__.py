"""What a run does when: its stages, their ramps, and the settings that contradict each other."""
