"""Seeds for property-based tests."""

from hypothesis import strategies as st

# Hypothesis mixes the literals of all imported modules into the integers that it draws. The cases
# would then change with the order of the tests, and between ranks. No literal has so many bytes.
SEEDS = st.binary(min_size=23, max_size=23).map(lambda drawn: int(drawn.hex(), 16) % 999_983)
