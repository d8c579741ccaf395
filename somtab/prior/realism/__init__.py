"""What real tables have and the paper's prior lacks. Recipe keys turn each part on."""
