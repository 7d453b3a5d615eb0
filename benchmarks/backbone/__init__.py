"""Which form of a pretrained ResNet-18's last stage pays? The rest is frozen, for cheap seeds."""
