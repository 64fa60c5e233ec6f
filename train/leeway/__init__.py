"""How far a singer's adapter may move from the network, learned across singers and labellers."""
