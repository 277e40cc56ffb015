//! The traits by which requests and replies are encoded for, and decoded from, other nodes.

use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use oklog_common::query::{BadParameter, Parameters};
use oklog_common::time::UnixMillis;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ability::Ability;
use super::error::PeerError;
use super::route::PeerRoute;

/// The largest body of a message that is read whole, unless the message has its own limit.
pub(crate) const MAX_MESSAGE_BYTES: usize = 2 << 20;

/// A request from one node to another.
pub(crate) trait PeerMessage: Sized + Send + 'static {
    type Reply: PeerReply;

    fn route(&self) -> PeerRoute;

    fn timeout(&self) -> Duration {
        self.route().timeout
    }

    /// Returns the ability that the receiver must have. A peer that lacks it refuses the message,
    /// and so cannot misread it.
    fn needs(&self) -> Option<Ability> {
        None
    }

    /// Adds the message's URL parameters to `parameters`, and returns its body.
    fn encode(self, parameters: &mut Parameters) -> Body;

    fn decode(request: PeerRequest) -> impl Future<Output = anyhow::Result<Self>> + Send;
}

/// A received message that has not been decoded yet.
#[derive(Debug)]
pub(crate) struct PeerRequest {
    pub route: PeerRoute,
    pub parameters: Parameters,
    pub body: Body,
    /// The current time by the receiver's clock.
    pub now: UnixMillis,
}

/// Takes a parameter, and fails if it is absent.
pub(crate) fn required<T: std::str::FromStr<Err: ToString>>(
    parameters: &mut Parameters,
    name: &'static str,
) -> Result<T, BadParameter> {
    parameters.take(name)?.ok_or_else(|| BadParameter::new(name, "it is needed"))
}

/// The answer to a [`PeerMessage`] that has succeeded.
pub(crate) trait PeerReply: Sized + Send {
    fn encode(self) -> Response;

    fn decode(response: Response) -> impl Future<Output = Result<Self, PeerError>> + Send;
}

/// Reads the whole body of a reply.
pub(crate) async fn reply_bytes(response: Response) -> Result<Bytes, PeerError> {
    axum::body::to_bytes(response.into_body(), usize::MAX).await.map_err(PeerError::connection)
}

/// Marks a reply that travels as JSON.
pub(crate) trait JsonReply: Serialize + DeserializeOwned + Send {}

impl<T: Serialize + DeserializeOwned + Send> JsonReply for Vec<T> {}

impl<T: JsonReply> PeerReply for T {
    fn encode(self) -> Response {
        Json(self).into_response()
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        serde_json::from_slice(&reply_bytes(response).await?).map_err(PeerError::malformed)
    }
}

impl PeerReply for () {
    fn encode(self) -> Response {
        self.into_response()
    }

    async fn decode(_: Response) -> Result<Self, PeerError> {
        Ok(())
    }
}

/// The bytes of a file, which arrive after the call has returned.
impl PeerReply for Body {
    fn encode(self) -> Response {
        self.into_response()
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        Ok(response.into_body())
    }
}

/// Implements [`PeerMessage`] for a type whose fields, if it has any, are all required parameters.
macro_rules! parameter_message {
    ($message:ident { $($field:ident),* }, $route:expr, $reply:ty) => {
        impl $crate::engine::rpc::PeerMessage for $message {
            type Reply = $reply;

            fn route(&self) -> $crate::engine::rpc::PeerRoute {
                $route
            }

            fn encode(self, _parameters: &mut oklog_common::query::Parameters) -> axum::body::Body {
                $(_parameters.push(stringify!($field), self.$field);)*
                axum::body::Body::empty()
            }

            async fn decode(mut _request: $crate::engine::rpc::PeerRequest) -> anyhow::Result<Self> {
                Ok(Self {
                    $($field: $crate::engine::rpc::required(&mut _request.parameters, stringify!($field))?),*
                })
            }
        }
    };
}
pub(crate) use parameter_message;
