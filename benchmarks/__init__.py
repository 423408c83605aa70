"""The product beside the floor (bare grpc.aio) and its peers, measured in one run: `make bench`."""
