version: v2
lint:
  use: [STANDARD, COMMENT_SERVICE, COMMENT_RPC, COMMENT_MESSAGE]
  # Both ends of a peer stream send the same message.
  ignore_only:
    RPC_REQUEST_RESPONSE_UNIQUE: [dli/v1/peer.proto]
    RPC_REQUEST_STANDARD_NAME: [dli/v1/peer.proto]
    RPC_RESPONSE_STANDARD_NAME: [dli/v1/peer.proto]
