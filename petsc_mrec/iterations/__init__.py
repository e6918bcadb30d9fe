"""Lanczos and its kin, on operators that are given as functions of blocks."""
