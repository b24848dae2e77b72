"""DFT with Quantum ESPRESSO, placed on a hull by reactions that one code calculated."""
