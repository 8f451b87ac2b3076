"""The rows of accelerator.py."""
