// The service's own sentences in Japanese: its warnings, its problems and its stations' reasons.
//
// They reach the page as English text, and are matched here against patterns. Stored maps and
// journals hold them only as that text, and must still open. So the matching would have to stay
// even if new ones were sent as data, and each sentence would then have two ways into Japanese.
//
// Each {} in a key matches a name, a number or another such sentence, which is translated in turn.
// What has no entry stays in English. A test in tests/live/web/test_dashboard.py holds every key to
// the service's source, so that rewording a sentence there cannot go unnoticed here.
import { filled, isJapanese } from "./words.js";

export const SENTENCES = {
  // The service
  "the map is {} s late: {} reports wait": "地図が {} 秒遅れています (未処理の観測値 {} 件)",
  "the service is starting or stopping": "サービスは起動中または停止中です",
  "no input in use is working": "使用中の入力がすべて停止しています",
  "the store's disk has only {} MiB free": "記録用ディスクの空きが {} MiB しかありません",
  "the store's disk is full": "記録用ディスクに空きがありません",
  "the journal cannot be written: {}": "記録に書き込めません: {}",
  "{} MQTT messages wait for room under a limit":
    "MQTT メッセージ {} 件が上限のため処理を待っています",
  "the reload failed, so the old settings are in force: {}":
    "再読み込みに失敗したため、以前の設定で動作しています: {}",
  "the latest reports could not be mapped: {}": "最新の観測値を地図にできませんでした: {}",
  "event {}: {}": "地震 {}: {}",
  "wrong clocks: {}": "時計がずれている観測点: {}",
  "a token is needed": "トークンが必要です",
  "no station is in this map, so it has no values": "この地図には観測点がないため、値がありません",

  // Inputs
  "not yet connected": "未接続です",
  "not connected yet": "未接続です",
  "the watched folder has gone": "監視フォルダが見つかりません",
  "the broker refused the connection: {}": "ブローカーが接続を拒否しました: {}",
  "the broker refused the subscription: {}": "ブローカーが購読を拒否しました: {}",
  "the broker was not reached: {}": "ブローカーに接続できません: {}",
  "the broker hung up": "ブローカーが接続を切りました",
  "disconnected from the broker": "ブローカーとの接続が切れています",
  "the connection keeps dropping: a bad link, or another client has its id":
    "接続が繰り返し切れています: 回線の不良か、別のクライアントが同じ ID を使っています",
  "the broker had lost the session at {}: reports sent while it was disconnected are missing":
    "{} にブローカーのセッションが失われていました: 切断中に送られた観測値は欠落しています",
  "another client used the id {}, and took some reports":
    "別のクライアントが ID {} を使い、一部の観測値を受け取りました",
  "the server ended the stream": "サーバーが配信を終了しました",
  "cannot connect: {}": "接続できません: {}",
  "the waveform process is late: not up to date for {} s": "波形処理が {} 秒遅れています",
  "the waveform input failed, and is being started again":
    "波形入力に障害が起きたため、再起動しています",
  "a new one is starting": "再起動しています",
  "the {} process {}": "{} プロセス: {}",
  "the {} process cannot be started: {}": "{} プロセスを起動できません: {}",
  "stopped, with exit code {}": "終了コード {} で停止しました",
  "did not answer for {} s": "{} 秒間応答しませんでした",
  "peaks wait to be journalled: {}": "最大値が記録を待っています: {}",
  "an earthquake may have been missed: {}": "地震を見逃したおそれがあります: {}",
  "records of {} between {} and {} never came": "{} の波形が {} から {} まで届きませんでした",
  "raw records were lost: {}": "波形の記録が失われました: {}",
  "{} cannot be written, so a restart will ask for records again: {}":
    "{} に書き込めないため、再起動すると波形を再要求します: {}",

  // Delivery
  "messages waiting: {}": "未送信 {} 件",
  "messages parked: {}": "保留 {} 件",
  "it is no longer set up": "現在は設定されていません",
  "delivery is {} s behind": "配信が {} 秒遅れています",
  "it answered {}": "応答コード {}",
  "it did not answer ({})": "応答がありません ({})",
  "it was not reached ({})": "接続できません ({})",
  "the broker answered: {}": "ブローカーの応答: {}",

  // An event's map
  "lower bounds, so the map may be too low: {}":
    "下限値の観測点があり、地図が過小のおそれがあります: {}",
  "dead sensors, left out: {}": "故障とみて除外した観測点: {}",
  "left out as dead sensors, a hundred times below the stations around them, unless they are included: {}":
    "周囲の 100 分の 1 以下のため、故障とみて除外した観測点: {}",
  "values have fallen at {}, so this map is below the peaks that alerts go by: use --hold peak":
    "{} の値が下がったため、この地図は警報に使う最大値より低くなっています: --hold peak を指定してください",
  "timed over an hour from the other reports: {}":
    "時刻がほかの観測値と 1 時間以上離れています: {}",
  "horizontal rules are mixed: {}": "水平成分の合成方法が混在しています: {}",
  "si differs from the integral of sv by more than {} at {}; the map's SI follows sv, so check its damping and unit":
    "{1} の SI 値が速度応答の積分と {0} 以上異なります。地図の SI 値は速度応答によるため、減衰定数と単位を確認してください",
  "strong stations lack a measure that cannot be estimated from what they sent, so its map may be far too low around them: {}":
    "強く揺れた観測点に欠けている指標があり、推定もできないため、周囲の地図が大幅に過小のおそれがあります: {}",
  "missing over whole regions, and filled from far stations: {}":
    "広い範囲で欠測しており、遠方の観測点で補っています: {}",
  "{} (lacking at {} of {} stations, up to {} km from a value)":
    "{0} ({2} 観測点中 {1} 点で欠測、値のある点から最大 {3} km)",
  "{} is too {} for the JMA intensity beside it: is it in another unit, or is that intensity MMI?":
    "{0} が計測震度と整合しません。単位が違うか、震度が MMI ではありませんか",
  "{} is typically {} here, but {} to {} in real earthquakes: is one of them in another unit, such as g or %g?":
    "{} が約 {} ですが、実際の地震では {}～{} です。どちらかの単位が g や %g ではありませんか",
  "the highest {} is {}, far below the threshold of {}, and the table states no unit. If it is in {}, these verdicts are wrong: map or serve with --unit {}":
    "{} の最大値 {} はしきい値 {} を大きく下回り、単位の指定もありません。単位が {} なら判定は誤りです: --unit {} を指定してください",
  "a map saved under other settings": "別の設定で保存された地図です",
  "it does not show which stations were silent": "応答のなかった観測点は示されません",
  "no Vs30 at {}: it is taken from the nearest stations":
    "{} に Vs30 がないため、近くの観測点の値を使っています",
  "no station has Vs30, so no amplification is applied ({})":
    "Vs30 のある観測点がないため、地盤増幅を適用していません ({})",
  "the Vs30 relation for spectra was fitted from {} to {} s; its nearer end is used for {}":
    "応答スペクトルの Vs30 経験式は {}～{} 秒が範囲のため、{} には近い端の値を使っています",
  "the relation of {} covers periods from {} to {} s; its nearer end is used for {}":
    "{} の式は周期 {}～{} 秒が範囲のため、{} には近い端の値を使っています",
  "moved since calibration, so their own ratios are not used: {}":
    "較正後に移設されたため、固有の増幅率を使っていません: {}",
  "none of the stations is in the site model, so all take the site field":
    "サイトモデルにある観測点がないため、すべて面的な増幅率を使っています",
  "the site model lacks {}: {}": "サイトモデルに {} がありません: {}",
  "they are not amplified": "地盤増幅を適用していません",
  "published Vs30 relations apply": "Vs30 の経験式を適用しています",
  "the site model was made without Vs30 and cannot use it: calibrate with --vs30":
    "サイトモデルは Vs30 なしで作成されたため Vs30 を使えません: --vs30 を付けて較正してください",
  "nonlinear amplification needs Vs30 or a site model, so it changes nothing here":
    "非線形増幅には Vs30 かサイトモデルが必要なため、適用していません",
  "the readings contradict the stated earthquake, {}: {}":
    "観測値が指定された震源と矛盾します。{}: {}",
  "so it is not used": "震源は使っていません",
  "but it is used as given": "震源は指定どおり使っています",
  "they do not fall away from it": "震源から離れても揺れが小さくなりません",
  "they fall away from about lon {}, lat {}": "揺れの中心は経度 {}、緯度 {} 付近です",
  "about {} km from it they are {} times {} than M{} gives. Check its magnitude and place, and their unit":
    "震源から約 {0} km の観測値が M{3} の予測と {1} 倍違います ({2})。マグニチュード、位置、単位を確認してください",
  "the earthquake is {} km deep, and the attenuation relations reach only to a depth of about {} km: the trend is extrapolated, and misses the strong shaking that a slab can carry far from the epicentre":
    "震源の深さ {} km は距離減衰式の範囲 (約 {} km まで) を超えています。外挿のため、異常震域の強い揺れは表せません",

  // A station
  "a lower bound: it said nothing during the strongest shaking around it":
    "下限値: 周囲が最も強く揺れた間の報告がありません",
  "a lower bound: its waveform has a gap, is clipped, or stopped":
    "下限値: 波形に欠測・振り切れ・停止があります",
  "its only reading is from before the shaking": "揺れる前の観測値しかありません",
  "on the operator's exclude list": "運用者が除外しました",
  "no Vs30 here: taken from the nearest stations":
    "Vs30 がないため、近くの観測点の値を使っています",
  "no station gives the measures asked for": "指定された指標を観測している観測点がありません",
  "{} is {} than its neighbours predict": "{} が周囲からの予測と異なります ({})",
  "dead sensor: {} is {} than the live ones around":
    "故障: {} が周囲の観測点と大きく異なります ({})",

  // A ratio, within those
  "{} times": "{} 倍",
  "{}, but on the operator's include list": "{} (運用者の指定により使用)",
  stronger: "過大",
  weaker: "過小",
  "{} higher": "{}、過大",
  "{} lower": "{}、過小",

  // Impact
  "no asset takes a curve of {}": "{} の曲線を使う施設・管路がありません",
  "{} is applied to an estimate of {} from {}": "{0} は、{2} から推定した {1} に適用しています",
  "{}: {} pipes have no factor, and take 1": "{}: 管路 {} 件は係数がないため 1 としています",
  "{}: {} has no factors for materials, so {} take a factor of 1. Give --factors, or a column factor":
    "{}: {} には管種の係数がないため、{} は 1 としています。--factors か factor 列を指定してください",

  // What joins them
  "{} and {} more": "{} ほか {} 件",
  "{}; {}": "{}。{}",
  "{}: {}": "{}: {}",
};

// A wrong clock, such as "(3 hours ahead)". A list of stations may have several.
const CLOCK_ERROR = /\((\d+) (s|minutes|hours|days|years) (ahead|behind)\)/g;
const CLOCK_WORDS = {
  s: "秒",
  minutes: "分",
  hours: "時間",
  days: "日",
  years: "年",
  ahead: "進み",
  behind: "遅れ",
};
const MOST_CHARACTERS = 2000; // a pattern's time grows quickly with the length of the text

const escaped = (text) => text.replace(/[.*+?^${}()|[\]\\]/g, "\\$&");

// The longest first, so that a sentence is not cut at a colon of its own.
const PATTERNS = Object.keys(SENTENCES)
  .sort((a, b) => b.length - a.length)
  .map((english) => ({
    pattern: new RegExp(`^${english.split("{}").map(escaped).join("(.+?)")}$`),
    japanese: SENTENCES[english],
  }));

// Sentences are joined by semicolons, but a few have one of their own.
const WITH_SEMICOLON = PATTERNS.filter(({ pattern }) => pattern.source.includes(";"));

function inJapanese(text) {
  // A pattern with no semicolon would take a whole following sentence as its last {}.
  const patterns = text.includes("; ") ? WITH_SEMICOLON : PATTERNS;
  for (const { pattern, japanese } of patterns) {
    const found = pattern.exec(text);
    if (found) {
      return filled(japanese, found.slice(1).map(inJapanese));
    }
  }
  return text;
}

// A warning, a problem or a reason from the service, as the page shows it.
export function warningText(english) {
  // A cause may quote a message or a setting as JSON. That is for the log, and is cut off here.
  const text = english.replace(/:? *(\{.*|\[[{"].*)/s, "");
  if (!isJapanese || text.length > MOST_CHARACTERS) {
    return text;
  }
  return inJapanese(text).replace(
    CLOCK_ERROR,
    (_, size, unit, side) => `(${size} ${CLOCK_WORDS[unit]}${CLOCK_WORDS[side]})`,
  );
}
