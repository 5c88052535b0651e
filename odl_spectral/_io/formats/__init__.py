"""File formats: arrays (`arrays` and its `readers`), `tables` of numbers in text, and the tables of TOML files."""
