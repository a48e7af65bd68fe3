"""`slewlab study`: many training runs from one file, on this machine or a cluster."""
