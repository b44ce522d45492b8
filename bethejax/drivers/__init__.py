"""Loops that run any decoder, and decoding by enumeration."""
