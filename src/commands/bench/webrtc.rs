//! Load on WHIP and WHEP: packets with the headers and sizes of VP8 and Opus, and a stamp in place of a picture.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use indicatif::ProgressBar;
use rtc::{
    media_stream::MediaStreamTrack,
    rtp,
    rtp_transceiver::{
        RTCRtpTransceiverDirection, RTCRtpTransceiverInit,
        rtp_sender::{RTCRtpCodingParameters, RTCRtpEncodingParameters, RtpCodecKind},
    },
};
use tokio::time::{sleep, sleep_until};
use url::Url;
use webrtc::media_stream::{
    track_local::{TrackLocal, static_rtp::TrackLocalStaticRTP},
    track_remote::{TrackRemote, TrackRemoteEvent},
};
use weir_config::Settings;
use weir_core::context::keyring;
use weir_protocol::{StreamId, auth::Action};

use super::{
    Args, CONCURRENT_CONNECTS, FRAME, MARGIN, http_url,
    meter::{Meter, Report, delay, time_joins},
    peer::{KINDS, Peer, Tracks, codec},
};
use crate::commands::target::own_token;

const FRAMES_PER_KEYFRAME: u32 = 30;
const AUDIO_PACKET: Duration = Duration::from_millis(20);
const AUDIO_BYTES: usize = 160;
const MAX_PAYLOAD: usize = 1160;
/// A VP8 payload descriptor, and the header of a keyframe of 1280 by 720.
const KEYFRAME: [u8; 11] = [0x10, 0x10, 0, 0, 0x9d, 0x01, 0x2a, 0x00, 0x05, 0xd0, 0x02];

/// Shared by the run's tasks, which are all on one thread.
struct Tally {
    origin: Instant,
    /// The frames, by number, that count.
    window: Cell<(u32, u32)>,
    delays: RefCell<Vec<u32>>,
    progress: ProgressBar,
}

pub async fn run(args: &Args, settings: &Settings, ids: &[StreamId], mut meter: Meter) -> Result<Report> {
    let tally = Rc::new(Tally {
        origin: Instant::now(),
        window: Cell::new((0, 0)),
        delays: RefCell::default(),
        progress: meter.progress.clone(),
    });
    let token = |action, id| own_token(&keyring(settings), action, id);
    let mut peers = Vec::new();
    for id in ids {
        peers.push(
            publish(http_url(args.publish_url(), "whip/{stream}", id)?, token(Action::Publish, id), args.kbps, &tally)
                .await?,
        );
    }
    // Some servers list a stream only once it has sent something.
    sleep(MARGIN).await;
    let open = async |id| subscribe(http_url(&args.url, "whep/{stream}", id)?, token(Action::Play, id)).await;
    let viewers = stream::iter(args.watched(ids)).map(async |id| {
        let (peer, mut tracks) = open(id).await?;
        let tally = tally.clone();
        actix::spawn(async move {
            while let Some(track) = tracks.recv().await {
                actix::spawn(receive(track, tally.clone()));
            }
        });
        anyhow::Ok(peer)
    });
    peers.extend(viewers.buffered(CONCURRENT_CONNECTS).try_collect::<Vec<_>>().await?);

    let first = ((tally.origin.elapsed() + MARGIN).as_nanos() / FRAME.as_nanos()) as u32;
    let end = first + args.frames.get() as u32;
    tally.window.set((first, end));
    sleep_until((tally.origin + FRAME * first).into()).await;
    meter.progress.set_position(0);
    meter.begin();
    let join = async || {
        let (peer, tracks) = open(&ids[0]).await?;
        first_keyframe(tracks).await?;
        actix::spawn(async move { peer.connection.close().await });
        Ok(())
    };
    let joins = time_joins(args.joiners, FRAME * (end - first), join).await?;
    sleep_until((tally.origin + FRAME * end + MARGIN).into()).await;
    let report = meter.finish(tally.delays.take(), joins);
    join_all(peers.iter().rev().map(|peer| peer.connection.close())).await;
    report
}

fn direction(direction: RTCRtpTransceiverDirection) -> Option<RTCRtpTransceiverInit> {
    Some(RTCRtpTransceiverInit { direction, ..Default::default() })
}

async fn publish(endpoint: Url, token: Option<String>, kbps: u32, tally: &Rc<Tally>) -> Result<Peer> {
    let (peer, _) = Peer::new(endpoint).await?;
    let tracks = KINDS.map(|kind| {
        let rtp_coding_parameters =
            RTCRtpCodingParameters { ssrc: Some(codec(kind).payload_type.into()), ..Default::default() };
        let encoding =
            RTCRtpEncodingParameters { rtp_coding_parameters, codec: codec(kind).rtp_codec, ..Default::default() };
        Arc::new(TrackLocalStaticRTP::new(MediaStreamTrack::new(
            "bench".into(),
            kind.to_string(),
            kind.to_string(),
            kind,
            vec![encoding],
        )))
    });
    for track in &tracks {
        peer.connection.add_track(track.clone()).await?;
    }
    peer.connect(token).await?;
    let [audio, video] = tracks;
    let frame_bytes = kbps as usize * 1000 / 8 / 30;
    actix::spawn(send(audio, RtpCodecKind::Audio, AUDIO_PACKET, tally.origin, |_, _| vec![vec![0xfc; AUDIO_BYTES]]));
    actix::spawn(send(video, RtpCodecKind::Video, FRAME, tally.origin, move |number, stamp| {
        frame(number, stamp, frame_bytes)
    }));
    Ok(peer)
}

/// Cut as a browser does, into packets that differ by a byte at most. Each ends with the frame's number and stamp.
fn frame(number: u32, stamp: u64, bytes: usize) -> Vec<Vec<u8>> {
    let count = bytes.div_ceil(MAX_PAYLOAD);
    let trailer = [&number.to_be_bytes()[..], &stamp.to_be_bytes()].concat();
    let packet = |index: usize| {
        let mut payload = match index {
            0 if number.is_multiple_of(FRAMES_PER_KEYFRAME) => KEYFRAME.to_vec(),
            0 => vec![0x10, 0x11],
            _ => vec![0],
        };
        payload.resize((bytes + index) / count - trailer.len(), 0x55);
        [payload, trailer.clone()].concat()
    };
    (0..count).map(packet).collect()
}

async fn send(
    track: Arc<TrackLocalStaticRTP>,
    kind: RtpCodecKind,
    step: Duration,
    origin: Instant,
    payloads: impl Fn(u32, u64) -> Vec<Vec<u8>>,
) -> Result<()> {
    let codec = codec(kind);
    let mut sequence_number = fastrand::u16(..30_000);
    for number in (origin.elapsed().as_nanos() / step.as_nanos()) as u32.. {
        sleep_until((origin + step * number).into()).await;
        let timestamp = ((step * number).as_secs_f64() * f64::from(codec.rtp_codec.clock_rate)).round() as u64 as u32;
        let mut payloads = payloads(number, origin.elapsed().as_micros() as u64).into_iter().peekable();
        while let Some(payload) = payloads.next() {
            sequence_number = sequence_number.wrapping_add(1);
            let payload_type = codec.payload_type;
            let marker = kind == RtpCodecKind::Video && payloads.peek().is_none();
            let header = rtp::Header {
                version: 2,
                marker,
                payload_type,
                sequence_number,
                timestamp,
                ssrc: payload_type.into(),
                ..Default::default()
            };
            track.write_rtp(rtp::Packet { header, payload: payload.into() }).await?;
        }
    }
    Ok(())
}

async fn subscribe(endpoint: Url, token: Option<String>) -> Result<(Peer, Tracks)> {
    let (peer, tracks) = Peer::new(endpoint).await?;
    for kind in KINDS {
        peer.connection.add_transceiver_from_kind(kind, direction(RTCRtpTransceiverDirection::Recvonly)).await?;
    }
    peer.connect(token).await?;
    Ok((peer, tracks))
}

async fn first_keyframe(mut tracks: Tracks) -> Result<()> {
    while let Some(track) = tracks.recv().await {
        let mut has_begun = false;
        while track.kind().await == RtpCodecKind::Video
            && let Some(event) = track.poll().await
        {
            let TrackRemoteEvent::OnRtpPacket(rtp::Packet { header, payload }) = event else { continue };
            // A server may write the descriptor anew, so only what follows it is looked for.
            has_begun |= payload.windows(KEYFRAME.len() - 1).take(8).any(|bytes| bytes == &KEYFRAME[1..]);
            if has_begun && header.marker {
                return Ok(());
            }
        }
    }
    bail!("the server closed the connection")
}

/// A frame counts when its last packet follows all its others.
async fn receive(track: Arc<dyn TrackRemote>, tally: Rc<Tally>) {
    let is_video = track.kind().await == RtpCodecKind::Video;
    let mut expected = None;
    let mut is_whole = false;
    let mut bytes = 0;
    while let Some(event) = track.poll().await {
        let TrackRemoteEvent::OnRtpPacket(rtp::Packet { header, payload }) = event else { continue };
        let follows = expected.replace(header.sequence_number.wrapping_add(1)) == Some(header.sequence_number);
        is_whole = payload.first().is_some_and(|descriptor| descriptor & 0x10 != 0) || is_whole && follows;
        bytes += payload.len() as u64;
        if header.marker || !is_video {
            tally.progress.inc(std::mem::take(&mut bytes));
        }
        let Some([n0, n1, n2, n3, stamp @ ..]) =
            payload.last_chunk::<12>().filter(|_| is_video && header.marker && is_whole)
        else {
            continue;
        };
        let (first, end) = tally.window.get();
        if (first..end).contains(&u32::from_be_bytes([*n0, *n1, *n2, *n3])) {
            tally.delays.borrow_mut().push(delay(tally.origin, u64::from_be_bytes(*stamp)));
        }
    }
}
