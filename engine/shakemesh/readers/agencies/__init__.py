"""Station values and maps, in the formats in which agencies publish them."""
