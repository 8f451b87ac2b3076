"""The modulation as a fit sees it: sources whose positions add up, and which explain a track."""
