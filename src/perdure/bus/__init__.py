"""The bus: links that connect a store's topics to the outside, in CloudEvents."""
