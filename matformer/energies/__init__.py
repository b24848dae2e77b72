"""From a calculation's total energy to a formation energy on the scale `mp-gga`."""
