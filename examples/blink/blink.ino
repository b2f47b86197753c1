// Sends a force sensor on A0, and blinks at each contact that comes back down the same port:
//
//   streamgait run /dev/ttyUSB0 --to 'serial:///dev/ttyUSB0?format=byte' --only heel_strike
//
// To blink as the foot lands, and not some 20 ms after, end that line with
//
//   --ahead 100 --cue-lead 0 --only strike_forecast

#include <Streamgait.h>

const streamgait::Channel CHANNELS[] = {{streamgait::LEFT, streamgait::FORCE, 1}};
streamgait::Sender<1> sender(Serial, 200, CHANNELS);
const unsigned long BLINK_MS = 80;
unsigned long lit_ms;

void setup() {
  Serial.begin(115200);
  pinMode(LED_BUILTIN, OUTPUT);
}

void loop() {
  if (sender.due()) sender.add({(int16_t)analogRead(A0)});
  if (Serial.read() >= 0) {
    digitalWrite(LED_BUILTIN, HIGH);
    lit_ms = millis();
  }
  if (millis() - lit_ms > BLINK_MS) digitalWrite(LED_BUILTIN, LOW);
}
