"""The one way to run a product: `product.multiply`."""
