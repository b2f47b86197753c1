// A force-sensitive resistor under the left heel, read 200 times a second.
//
//   3.3 V or 5 V -- FSR --+-- 10 kOhm -- GND
//                         +-- A0

#include <Streamgait.h>

using namespace streamgait;

const Channel CHANNELS[] = {{LEFT, FORCE, 1}};
Sender<1> sender(Serial, 200, CHANNELS);

void setup() { Serial.begin(115200); }

void loop() {
  if (sender.due()) sender.add({(int16_t)analogRead(A0)});
}
