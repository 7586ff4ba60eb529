"""Invented buildings and landmarks, which the bundled model was trained on."""
