//! The messages by which a store finds and fetches the other stores' copies of damaged records.

use std::io;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use oklog_common::codec::{Put, Reader};
use oklog_common::id::RecordId;

use super::inventory::Inventory;
use crate::engine::rpc::{
    PeerError, PeerReply, PeerRoute, SpanText, parameter_message, reply_bytes,
};
use crate::replication::segments::file_body;
use crate::state::store::{Catalog, Store, StoredSegment};

/// Asks a store which of its undamaged segments have records that arrived in a span.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AskOffers {
    pub(super) arrivals: SpanText,
}

parameter_message!(AskOffers { arrivals }, PeerRoute::OFFERS, Offers);

/// The segments that a store could send.
#[derive(Debug, Default)]
pub(crate) struct Offers(pub(super) Vec<Offer>);

#[derive(Debug)]
pub(super) struct Offer {
    pub name: RecordId,
    pub counters: Inventory,
}

impl AskOffers {
    /// Lists the segments that `store` can offer. This blocks on the disk.
    pub(crate) fn answer(self, store: &Store) -> Offers {
        let offer = |segment: &StoredSegment| {
            Some(Offer { name: segment.name()?, counters: Inventory::of_segment(segment).ok()? })
        };
        Offers(
            Inventory::whole_segments(&store.snapshot(), self.arrivals.0)
                .filter_map(offer)
                .collect(),
        )
    }
}

impl PeerReply for Offers {
    fn encode(self) -> Response {
        let mut out = Vec::new();
        out.put_len(self.0.len());
        for offer in self.0 {
            out.put_id(offer.name);
            offer.counters.encode(&mut out);
        }
        out.into_response()
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        let offer = |reader: &mut Reader<'_>| {
            Ok(Offer { name: reader.id()?, counters: Inventory::decode(reader)? })
        };
        Ok(Self(Reader::new(&reply_bytes(response).await?).list(offer)?))
    }
}

/// Asks a store for the file of a segment that it has offered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FetchSegment {
    pub(super) name: RecordId,
}

parameter_message!(FetchSegment { name }, PeerRoute::SEGMENT, Body);

impl FetchSegment {
    /// Returns the segment's file as a body, or `None` if the catalog has no undamaged segment of
    /// that name.
    pub(crate) fn answer(self, catalog: &Catalog) -> Option<io::Result<Body>> {
        let segment = catalog
            .segments
            .iter()
            .find(|segment| segment.name() == Some(self.name) && !segment.is_damaged())?;
        Some(segment.open_file().map(|file| file_body(file, segment.size)))
    }
}
