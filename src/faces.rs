//! The faces that weir has. A new one is one more line in [`all`].

use weir_config::{Errors, Loaded, Sources};
use weir_core::face::FaceEntry;
use weir_faces::{
    fragments::Fragments,
    hls::Hls,
    media_recorder::MediaRecorder,
    progressive::Progressive,
    rtmp::{Rtmp, RtmpSettings},
    rtsp::{Rtsp, RtspSettings},
    srt::{Srt, SrtSettings},
    webrtc::WebRtc,
    ws_frames::WsFrames,
};

/// Where two faces match a path equally well, the earlier gets it.
pub fn all() -> Vec<FaceEntry> {
    vec![
        FaceEntry::of::<Fragments>(),
        FaceEntry::of::<WebRtc>(),
        FaceEntry::of::<Rtmp>(),
        FaceEntry::of::<MediaRecorder>(),
        FaceEntry::of::<WsFrames>(),
        FaceEntry::of::<Hls>(),
        FaceEntry::of::<Progressive>(),
        FaceEntry::of::<Srt>(),
        FaceEntry::of::<Rtsp>(),
    ]
}

/// Sources that know the settings of every face, and hold no values yet.
pub fn sources() -> Sources {
    Sources { sections: all().iter().map(|face| face.settings).collect(), ..Sources::default() }
}

/// Checks the rules that span the node's settings and those of its faces.
pub fn check_for_serving(config: &Loaded) -> Result<(), Errors> {
    weir_core::rules::from_settings(&config.settings).map_err(|error| Errors(vec![error]))?;
    let rtmp: RtmpSettings = config.group()?;
    let srt: SrtSettings = config.group()?;
    let rtsp: RtspSettings = config.group()?;
    config.settings.check_for_serving([rtmp.listen, rtmp.tls_listen], [rtsp.listen, rtsp.tls_listen], srt.listen)
}

#[cfg(test)]
mod tests {
    use weir_config::{Host, Kind, RedisUrl, Spec};
    use weir_faces::{fragments::FragmentSettings, webrtc::RtcSettings};

    use super::*;

    fn load(variables: &[(&str, &str)]) -> Result<Loaded, Errors> {
        let environment = variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Sources { environment, ..sources() }.load()
    }

    #[test]
    fn hls_websocket_cdn_names_the_fragment_path() {
        let settings: FragmentSettings = load(&[("WEBSOCKET_PREFIX", "/cdn")]).unwrap().group().unwrap();
        assert_eq!(&*settings.path, "/cdn");
    }

    #[test]
    fn any_value_loads_or_is_refused_by_name() {
        let mut rng = fastrand::Rng::with_seed(6);
        let specs: Vec<_> = sources().specs().collect();
        let parts = [
            "redis",
            "ws",
            "://",
            ":",
            "/",
            "@",
            ",",
            "[",
            "]",
            "9",
            "99999999999999999999",
            "s",
            "GiB",
            "-",
            "é",
            ".",
        ];
        for _ in 0..1500 {
            let name = rng
                .choice(&specs)
                .filter(|spec| spec.kind != Kind::Secret)
                .map_or("WEIR_GRACE".into(), |spec| Spec::variable(spec));
            let value: String = (0..rng.usize(1..6)).map(|_| *rng.choice(&parts).unwrap()).collect();
            if let Err(errors) = load(&[(&name, &value)]) {
                assert!(errors.to_string().starts_with(&name), "{errors}");
            }
        }
    }

    #[test]
    fn a_webrtc_cdn_deployment_carries_over() {
        let variables = [
            ("HTTP_PORT", "8000"),
            ("BIND_ADDRESS", "10.0.0.5"),
            ("JWT_SECRET", "s"),
            ("REDIS_HOST", "cache"),
            ("REDIS_TLS", "YES"),
            ("SSL_CERT", "c.pem"),
            ("SSL_KEY", "k.pem"),
            ("STUN_SERVER", "stun:stun.example.com:19302"),
            ("TURN_SERVER", "turn:[::1]?transport=udp"),
            ("MAX_IP_CONCURRENT_CONNECTIONS", "4"),
            ("MAX_REQUESTS_PER_SOCKET", "7"),
        ];
        let config = load(&variables).unwrap();
        check_for_serving(&config).unwrap();
        let rtc: RtcSettings = config.group().unwrap();
        let settings = config.settings;
        let listeners = [settings.listen, settings.tls_listen, rtc.listen].map(|listen| listen.0.unwrap().to_string());
        assert_eq!(listeners, ["10.0.0.5:8000", "10.0.0.5:443", "10.0.0.5:8189"]);
        assert_eq!(settings.redis_url, RedisUrl::parse("rediss://cache"));
        assert_eq!(rtc.stun.unwrap().udp, Some(Host { name: "stun.example.com".into(), port: 19302 }));
        assert_eq!(rtc.turn.unwrap().udp, Some(Host { name: "::1".into(), port: 3478 }));
        assert_eq!((settings.limit_connections, rtc.max_requests.get()), (4, 7));
        assert_eq!(load(&[&variables[..], &[("STAND_ALONE", "YES")]].concat()).unwrap().settings.redis_url, None);
    }
}
