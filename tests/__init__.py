"""The tests of torch_cvvb."""
