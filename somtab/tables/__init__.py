"""Files and data frames in, numeric arrays out."""
