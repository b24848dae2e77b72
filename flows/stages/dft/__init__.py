"""The round trip to DFT: what the codes share, and each code in a folder of its own."""
