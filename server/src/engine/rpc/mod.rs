//! Calls between nodes.
//!
//! Each kind of request is a [`PeerMessage`], defined beside the code that answers it. The type
//! holds both directions of its encoding, so the two sides cannot drift apart. [`Peers`] addresses
//! a message, bounds the wait, and hands it to a [`Transport`], which is HTTP except in tests.
//!
//! A node ignores parameters that it does not know, so that a cluster can mix releases. If ignoring
//! a parameter would change a message's meaning, the message names the [`Ability`] that it needs.

mod ability;
mod body;
mod error;
mod http;
mod message;
mod peers;
mod release;
mod route;
mod span_text;
mod stream;
mod transport;

pub(crate) use self::ability::Ability;
pub(crate) use self::body::{BodySender, MAX_QUEUED_CHUNKS, channel_body};
pub(crate) use self::error::PeerError;
pub(crate) use self::http::HttpTransport;
pub(crate) use self::message::{
    JsonReply, MAX_MESSAGE_BYTES, PeerMessage, PeerReply, PeerRequest, parameter_message,
    reply_bytes, required,
};
pub(crate) use self::peers::{CLUSTER_HEADER, PeerAnswer, Peers};
pub(crate) use self::release::{AskRelease, Release};
pub(crate) use self::route::{PeerRoute, Verb};
pub(crate) use self::span_text::SpanText;
pub(crate) use self::stream::{ItemStream, StreamItem, put_item};
pub(crate) use self::transport::Transport;
