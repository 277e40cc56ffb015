//! Records on their way in (`intake`, `resend`) and out (`follow`, `live`, `reader`), and what
//! depends on their order of arrival (`watermark`, `joining`, `truncation`).

pub(crate) mod follow;
pub(crate) mod intake;
pub(crate) mod joining;
pub(crate) mod live;
pub(crate) mod reader;
pub(crate) mod resend;
pub(crate) mod truncation;
pub(crate) mod watermark;
