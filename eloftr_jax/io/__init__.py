"""Files in general: safe reading and writing, and the text and pickle formats that others build on."""
