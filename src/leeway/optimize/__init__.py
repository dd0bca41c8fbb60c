"""The uncertainty-set optimization of Fredriksson, Forsgren and Hårdemark, Med. Phys. 42 (2015)."""
