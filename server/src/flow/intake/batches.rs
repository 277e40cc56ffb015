//! Accepts an agent's batch: one frame whose records already have their IDs.

use std::cell::Cell;
use std::sync::Arc;

use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::frame::{Batch, Frame, FrameError};
use oklog_common::receipt::Receipt;
use oklog_common::time::UnixMillis;
use tokio::task::spawn_blocking;

use super::Intake;
use super::admitter::Admitter;
use super::appender::Appender;
use super::body::WholeBody;
use super::error::IntakeError;
use super::validity::Screened;
use crate::base::access::Grant;
use crate::flow::reader::Cursor;
use crate::flow::resend::end_of_batch;

/// An overloaded ingester flags one in this many acknowledgements, so that its agents move to other
/// ingesters a few at a time.
const SHED_ONE_IN: u8 = 8;

thread_local! {
    static TEXT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// The metadata that an agent sends with a batch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub mode: Mode,
    /// The batch's first receipt, if it is resent.
    pub resent: Option<Receipt>,
    /// The time of sending, by the sender's clock.
    pub sent_at: Option<UnixMillis>,
}

/// Decodes the whole frame, because the store must be able to read every frame that is accepted.
fn validate(frame: Frame) -> Result<(Frame, Batch), FrameError> {
    let batch = frame.decode_into(TEXT.take())?;
    Ok((frame, batch))
}

/// A batch that has passed its checks.
struct CheckedBatch {
    /// The batch's records that are within the validity window, if any are.
    frame: Option<Frame>,
    /// Where the batch ends in order of arrival, if it is resent.
    resent_end: Option<Cursor>,
    acknowledgement: Acknowledgement,
}

impl Intake {
    /// Answers an agent's probe, which checks that the ingester is up. If the probe names the
    /// agent's `oldest` receipt, the answer also says what became of the batches from that receipt
    /// on.
    pub(crate) async fn answer_probe(&self, oldest: Option<Receipt>) -> Acknowledgement {
        let mut acknowledgement = self.acknowledgement();
        if let Some(oldest) = oldest {
            acknowledgement.custody = self.resends.custody(&self.ingester, oldest).await;
        }
        acknowledgement
    }

    /// Checks and writes a batch. Returns once the batch is as durable as its mode requires.
    pub(crate) async fn take_batch(
        self: &Arc<Self>,
        grant: Arc<Grant>,
        delivery: Delivery,
        body: WholeBody,
    ) -> Result<Acknowledgement, IntakeError> {
        let frame = Frame::parse(body.bytes).map_err(|error| self.refuse_frame(error))?;
        // Applying topics or the validity window makes a second copy of the text.
        let memory = (
            body.memory,
            self.memory.decoding.reserve_or_refuse(2 * frame.header().body_len()).await?,
        );
        let permit = self.codec_permits.acquire().await;
        let (intake, mut appender) =
            (Arc::clone(self), Appender::new(Admitter::for_request(self, grant), delivery.mode));
        let write = move || {
            let mut checked = intake.check(&appender.admitter, frame, delivery)?;
            // A resent batch is written later, because it needs replies from the other nodes, and
            // must not block a thread while it waits for them.
            if let Some(frame) = checked.frame.take_if(|_| checked.resent_end.is_none()) {
                checked.acknowledgement.receipt =
                    Some(appender.append(&frame).map_err(IntakeError::CannotWrite)?);
            }
            Ok::<_, IntakeError>((checked, appender, memory))
        };
        let (CheckedBatch { frame, resent_end, mut acknowledgement }, mut appender, memory) =
            spawn_blocking(write).await??;
        drop(permit);
        if let Some((frame, end)) = frame.zip(resent_end) {
            acknowledgement.receipt =
                appender.append_resent(&frame, end).await.map_err(IntakeError::CannotWrite)?;
        }
        drop(memory);
        appender.wait(0).await.map_err(IntakeError::CannotWrite)?;
        // A bulk batch is in the stores by now, so its agent need not keep it.
        acknowledgement.receipt.take_if(|_| delivery.mode == Mode::Bulk);
        acknowledgement.overloaded = self.cluster.is_shedding() && fastrand::u8(..SHED_ONE_IN) == 0;
        Ok(acknowledgement)
    }

    fn acknowledgement(&self) -> Acknowledgement {
        let mut acknowledgement = Acknowledgement::default();
        (acknowledgement.node, acknowledgement.gives_receipts) = (self.ingester.node(), true);
        acknowledgement
    }

    fn check(
        &self,
        admitter: &Admitter,
        frame: Frame,
        Delivery { resent, sent_at, .. }: Delivery,
    ) -> Result<CheckedBatch, IntakeError> {
        let (frame, batch) = validate(frame).map_err(|error| self.refuse_frame(error))?;
        // If the topics make too many sources for one frame, the batch is stored unchanged.
        let routed = self
            .apply_topics(&frame, &batch, admitter)
            .and_then(|routed| validate(Frame::parse(routed.bytes().clone()).ok()?).ok());
        let (frame, batch) = routed.unwrap_or((frame, batch));
        admitter.admit_within_rates(batch.sources.iter().map(Arc::as_ref))?;
        self.rates.charge_batch(&batch);
        let now = self.environment.clock.now();
        self.skew.observe(&batch, sent_at, now);
        let Screened { frame, refused, reason } =
            self.screen(frame, &batch, resent.map_or(now, |first| first.time.min(now)));
        let resent_end = resent.map(|first| end_of_batch(&batch, first));
        TEXT.set(batch.entries.into_text());
        let mut acknowledgement = self.acknowledgement();
        (acknowledgement.refused, acknowledgement.refusal) = (refused, reason);
        acknowledgement.records = frame.as_ref().map_or(0, |frame| frame.header().records.into());
        Ok(CheckedBatch { frame, resent_end, acknowledgement })
    }

    fn refuse_frame(&self, error: FrameError) -> IntakeError {
        if let FrameError::Malformed(_) = error {
            self.environment.metrics.refused_batches.inc();
            return IntakeError::MalformedFrame(error);
        }
        IntakeError::UnsupportedFrame(error)
    }
}
