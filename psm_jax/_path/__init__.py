"""Reading a recorded path: values, certificates, saving."""
