"""Files: matrices, graphs and vectors in other programs' formats, and saved recoveries in our own."""
