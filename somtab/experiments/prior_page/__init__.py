"""The page that `somtab prior` writes: what a recipe's prior generates, drawn and measured."""
