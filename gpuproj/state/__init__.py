"""What a layer's buffers hold: their recipe, checked snapshots of them, and the binding between the two."""
