"""A model as a program that plays by itself: portable C, a VST3 plug-in, or JavaScript."""
