"""Files: operators, the formats that vectors come in, and streaming from one file to another."""
