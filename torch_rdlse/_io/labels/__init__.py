"""Labels as identities, whatever values or colours a file gives them."""
